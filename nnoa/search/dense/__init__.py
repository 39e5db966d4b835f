"""Small dense problems: batched quadratic steps, and a tree whose open nodes step together."""
