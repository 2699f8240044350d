# MODELS=/absolute/path/to/serving/folder docker compose -f export/compose.yaml up
services:
  mfgtf:
    image: tensorflow/serving
    command:
      - --model_config_file=/config/models.config
      - --enable_batching=${BATCHING:-false}
      - --batching_parameters_file=/config/batching.config
    ports:
      - 127.0.0.1:8500:8500  # gRPC
      - 127.0.0.1:8501:8501  # REST
    volumes:
      - ${MODELS:?set MODELS to the folder that holds the numbered versions}:/models/mfgtf:ro
      - ./models.config:/config/models.config:ro
      - ./batching.config:/config/batching.config:ro
