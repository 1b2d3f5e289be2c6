"""Small random problems, each with an answer that is found independently of the library.

Every problem is first drawn in plain units, in which a row is about one unit of time and a variable
is of order 1. It is then handed to the library in odd units, and the result is converted back.
"""
