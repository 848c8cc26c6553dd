"""What all methods share: when to stop, and how a recurrence gets its constants."""
