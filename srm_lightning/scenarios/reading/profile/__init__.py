"""What rows and columns look like. Nothing here refuses a table or leaves out a cell."""
