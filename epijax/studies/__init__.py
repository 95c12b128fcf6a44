"""Study files to objects, running them, and result folders to and from disk."""
