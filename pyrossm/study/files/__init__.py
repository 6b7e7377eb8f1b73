"""What is kept on the disk: the formats, safe writes, and the output folder."""
