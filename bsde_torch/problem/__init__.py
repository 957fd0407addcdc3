"""The classes that users subclass to write an equation."""
