"""Result files, checkpoints and their formats."""
