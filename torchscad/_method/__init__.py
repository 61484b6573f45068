"""The method, free of devices and modes. Start with `shrink.py`."""
