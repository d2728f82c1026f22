"""The browser app. It holds no science: it gathers settings, calls the library, and shows."""
