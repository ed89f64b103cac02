"""Problem files: from TOML to problems."""
