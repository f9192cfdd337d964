"""How measurements err: one data term a file."""
