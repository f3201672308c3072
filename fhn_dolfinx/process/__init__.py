"""This process: its installation, its signals, its cache and its time."""
