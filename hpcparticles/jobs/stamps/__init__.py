"""Images of many places of one snapshot."""
