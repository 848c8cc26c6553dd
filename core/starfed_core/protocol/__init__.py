"""What server and agent say to each other, apart from its encoding."""
