"""From a group and a data segment to clustered triggers."""
