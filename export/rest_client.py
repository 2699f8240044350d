"""Ask TF Serving over REST, with the standard library alone.

python rest_client.py http://localhost:8501/v1/models/mfgtf velocity '{"x": [[4, 0]], "t": [0.5]}'
"""

import json
import sys
import urllib.error
import urllib.request
from collections import defaultdict
from typing import Any

TIMEOUT = 600  # seconds, as in batching.yaml


def predict(model_url: str, signature: str, inputs: dict[str, Any]) -> dict[str, Any]:
    """Return the signature's outputs by name."""
    if not len(inputs.get("x", [0])):  # no rows, which under batching would fail the others in their batch
        return defaultdict(list)
    body = json.dumps({"signature_name": signature, "inputs": inputs}, allow_nan=False).encode()
    request = urllib.request.Request(f"{model_url}:predict", body, {"Content-Type": "application/json"})
    with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
        outputs = json.load(response)["outputs"]
    # The server leaves a lone output unnamed, and ours then has its signature's name.
    return outputs if isinstance(outputs, dict) else {signature: outputs}


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    try:
        print(json.dumps(predict(sys.argv[1], sys.argv[2], json.loads(sys.argv[3]))))
    except urllib.error.HTTPError as error:
        sys.exit(f"The server answered {error.code}: {error.read().decode(errors='replace')}")
    except (OSError, ValueError) as error:
        sys.exit(f"No answer from {sys.argv[1]}: {error}")
