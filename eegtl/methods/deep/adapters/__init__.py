"""What changes a trained network on the target: the base class, and a file for each of ours."""
