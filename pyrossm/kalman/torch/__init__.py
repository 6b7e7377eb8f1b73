"""The torch engines, `sequential` and `scan`: the filter, the smoother and the diffuse start."""
