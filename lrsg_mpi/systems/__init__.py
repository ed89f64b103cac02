"""Problems that come as matrices."""
