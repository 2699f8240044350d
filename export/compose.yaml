# MODELS=/absolute/path/to/serving/folder docker compose -f export/compose.yaml up
# The server exits if it is given a batching file while batching is off, so BATCHING picks one of the two services in
# batching.yaml.
services:
  mfgtf:
    extends:
      file: batching.yaml
      service: batching-${BATCHING:-false}
    image: tensorflow/serving:2.19.1
    environment:
      NVIDIA_TF32_OVERRIDE: "0"  # or a GPU multiplies with ten bits
    ports:
      - 127.0.0.1:${GRPC_PORT:-8500}:8500
      - 127.0.0.1:${REST_PORT:-8501}:8501
    volumes:
      - ${MODELS:?set MODELS to the folder that holds the numbered versions}:/models/mfgtf:ro
      - ./models.config:/config/models.config:ro
      - ./batching.config:/config/batching.config:ro
