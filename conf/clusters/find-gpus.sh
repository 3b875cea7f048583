#!/bin/sh
# Tells Spark which GPUs this executor has.
set -e
found=$(nvidia-smi --query-gpu=index --format=csv,noheader)
printf '{"name": "gpu", "addresses": [%s]}\n' "$(echo "$found" | sed 's/.*/"&"/' | paste -s -d , -)"
