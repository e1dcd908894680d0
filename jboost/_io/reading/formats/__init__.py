"""The formats that hold typed arrays. Each is read into `Contents`."""
