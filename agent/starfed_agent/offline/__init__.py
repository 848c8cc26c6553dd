"""Work that needs no server: checking a file, predicting, and jobs whose files one user holds."""
