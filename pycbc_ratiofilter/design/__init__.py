"""What a ratio filter is and how to make one. Nothing here reads or writes a file."""
