"""What is trained for one camera or one task: patterns, a decoder and a softmax."""
