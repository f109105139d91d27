"""The private parts of the doors to other libraries and fields."""
