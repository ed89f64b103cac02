"""What is asked, and how it becomes a Kronecker system."""
