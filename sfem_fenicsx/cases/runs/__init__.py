"""What a run needs of the machine: its folder, its processes, and its time and memory."""
