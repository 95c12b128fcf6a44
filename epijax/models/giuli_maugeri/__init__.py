"""Giuli and Maugeri (2023): SEIRD with a two-household growth model, for Italy."""
