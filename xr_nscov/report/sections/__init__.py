"""The sections of the page. Each turns a `Subject` into elements."""
