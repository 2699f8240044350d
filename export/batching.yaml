# The server's flags for BATCHING=false and BATCHING=true. compose.yaml extends one of these.
services:
  batching-false:
    command:
      - --model_config_file=/config/models.config
  batching-true:
    command:
      - --model_config_file=/config/models.config
      - --enable_batching=true
      - --batching_parameters_file=/config/batching.config
