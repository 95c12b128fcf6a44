"""The general reader: any file as a table of text, numbers and dates."""
