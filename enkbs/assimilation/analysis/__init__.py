"""The analysis step: the observation operator, the serial update, inflation and resampling."""
