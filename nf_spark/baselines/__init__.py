"""The usual models, behind the same interface and in the same folder format as ours."""
