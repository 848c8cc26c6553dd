"""A job of several analyses, which advance side by side."""
