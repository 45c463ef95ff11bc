"""From clustered triggers to the trigger file: cuts, columns and attributes."""
