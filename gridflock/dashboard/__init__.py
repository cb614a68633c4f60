"""The page that watches and pokes a running grid."""
