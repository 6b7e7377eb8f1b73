"""What is kept on the disk: the formats, stored fits, and the output folder."""
