"""From files to plain arrays, to a clean and distributed mesh with its tags and fibres."""
