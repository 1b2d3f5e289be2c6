"""What the workflow needs of the library, whatever it is run on."""
