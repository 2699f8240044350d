# The server's flags for BATCHING=false and BATCHING=true. compose.yaml extends one of these.
# The server would give up on a REST request after 30 s, which a large one for an exact density can take.
services:
  batching-false:
    command:
      - --model_config_file=/config/models.config
      - --rest_api_timeout_in_ms=600000
  batching-true:
    command:
      - --model_config_file=/config/models.config
      - --rest_api_timeout_in_ms=600000
      - --enable_batching=true
      - --batching_parameters_file=/config/batching.config
