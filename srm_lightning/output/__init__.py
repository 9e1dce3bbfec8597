"""What is drawn, printed or stored from the records: folders, pages, the terminal and W&B."""
