"""The IFC calls of Seif, over /dev/seif."""
