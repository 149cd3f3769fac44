"""What a run writes: its model, scores, curves and pictures."""
