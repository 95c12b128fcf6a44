"""The process around a computation: set-up, errors, parallel maps, clusters and checkpoints."""
