"""Many problems at once: shared evaluation, workers, Ray and checkpoints."""
