/* Query an exported model through TensorFlow's C API, whose session loader is the one TF Serving uses.
 *
 *   query VERSION_FOLDER SIGNATURE ROWS x=4,0,0,4 t=0,0.5 [SIGNATURE ROWS INPUTS...]...
 *
 * Values are in row order. Each query prints one line of JSON: every output, flattened.
 * With REPEAT=n in the environment it runs n more times, and adds their mean time as "milliseconds".
 */
#define _POSIX_C_SOURCE 200809L /* for setenv */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "tensorflow/c/c_api.h"

enum { MOST = 8 }; /* inputs or outputs of a signature */
/* Field numbers of MetaGraphDef, SignatureDef and TensorInfo, and of any map's entries. */
enum { SIGNATURES = 5, INPUTS = 1, OUTPUTS = 2, TENSOR_NAME = 1, KEY = 1, VALUE = 2 };

typedef struct {
  const uint8_t *at, *end;
} Bytes;

static void fail(const char *what, const char *detail) {
  fprintf(stderr, "query: %s%s\n", what, detail);
  exit(1);
}

static void check(const TF_Status *status) {
  if (TF_GetCode(status) != TF_OK) fail("", TF_Message(status));
}

/* The C API gives signatures only as a serialised protocol buffer. These functions walk one. */

static uint64_t varint(Bytes *bytes) {
  uint64_t value = 0;
  for (int shift = 0; bytes->at < bytes->end && shift < 64; shift += 7) {
    value |= (uint64_t)(*bytes->at & 127) << shift;
    if (*bytes->at++ < 128) break;
  }
  return value;
}

/* Advance `message` past its next length-delimited field `number`, and return that field; `at` is NULL if none. */
static Bytes next(Bytes *message, uint64_t number) {
  while (message->at < message->end) {
    uint64_t tag = varint(message), wire = tag & 7, size = wire == 1 ? 8 : wire == 5 ? 4 : varint(message);
    if (wire == 0) continue;
    if (size > (uint64_t)(message->end - message->at)) break;
    Bytes field = {message->at, message->at + size};
    message->at += size;
    if (wire == 2 && tag >> 3 == number) return field;
  }
  return (Bytes){NULL, NULL};
}

static Bytes first(Bytes message, uint64_t number) { return next(&message, number); }

/* Return the value under a key of the map in field `number`. */
static Bytes lookup(Bytes message, uint64_t number, const char *key, size_t length) {
  for (Bytes entry; (entry = next(&message, number)).at;) {
    Bytes found = first(entry, KEY);
    if ((size_t)(found.end - found.at) == length && !memcmp(found.at, key, length)) return first(entry, VALUE);
  }
  fail("the model has no signature or input ", key);
  return message;
}

/* Return the graph's tensor that a TensorInfo names as "operation:index". */
static TF_Output resolve(TF_Graph *graph, Bytes info) {
  char name[256];
  Bytes text = first(info, TENSOR_NAME);
  snprintf(name, sizeof name, "%.*s", (int)(text.end - text.at), (const char *)text.at);
  char *colon = strrchr(name, ':');
  if (colon) *colon = '\0';
  TF_Output tensor = {TF_GraphOperationByName(graph, name), colon ? atoi(colon + 1) : 0};
  if (!tensor.oper) fail("the graph has no operation ", name);
  return tensor;
}

/* Return comma-separated `values` as the tensor that `input` expects. */
static TF_Tensor *parse(TF_Graph *graph, TF_Output input, int64_t rows, const char *values, TF_Status *status) {
  int64_t shape[2] = {0, 1};
  int rank = TF_GraphGetTensorNumDims(graph, input, status);
  TF_GraphGetTensorShape(graph, input, shape, rank, status);
  check(status);
  shape[0] = rows;
  TF_DataType type = TF_OperationOutputType(input);
  TF_Tensor *tensor = TF_AllocateTensor(type, shape, rank, rows * shape[1] * TF_DataTypeSize(type));
  const char *at = values;
  for (int64_t i = 0; i < rows * shape[1]; i++) {
    char *end;
    double value = strtod(at, &end);
    if (end == at) fail("too few numbers for ROWS in ", values);
    if (type == TF_FLOAT) ((float *)TF_TensorData(tensor))[i] = (float)value;
    else if (type == TF_INT32) ((int32_t *)TF_TensorData(tensor))[i] = (int32_t)value;
    else ((double *)TF_TensorData(tensor))[i] = value;
    at = end + (*end == ',');
  }
  if (*at) fail("too many numbers for ROWS in ", values);
  return tensor;
}

static void print(Bytes name, const TF_Tensor *tensor) {
  printf("\"%.*s\": [", (int)(name.end - name.at), (const char *)name.at);
  for (int64_t i = 0; i < TF_TensorElementCount(tensor); i++) {
    if (TF_TensorType(tensor) == TF_FLOAT) printf("%s%.9g", i ? ", " : "", ((float *)TF_TensorData(tensor))[i]);
    else printf("%s%.17g", i ? ", " : "", ((double *)TF_TensorData(tensor))[i]);
  }
  printf("]");
}

static double milliseconds(void) {
  struct timespec now;
  timespec_get(&now, TIME_UTC);
  return 1e3 * now.tv_sec + 1e-6 * now.tv_nsec;
}

/* Run the query that `words` begins with, and return the words after it. */
static char **query(TF_Session *session, TF_Graph *graph, Bytes meta, char **words, TF_Status *status) {
  Bytes signature = lookup(meta, SIGNATURES, words[0], strlen(words[0])), names[MOST];
  int64_t rows = words[1] ? atoll(words[1]) : -1;
  if (rows < 0 || rows > 1000000) fail("give ROWS, from 0 to a million, after ", words[0]);
  TF_Output inputs[MOST], outputs[MOST];
  TF_Tensor *given[MOST], *results[MOST];
  int fed = 0, fetched = 0;
  for (words += 2; *words && strchr(*words, '=') && fed < MOST; words++, fed++) {
    const char *equals = strchr(*words, '=');
    inputs[fed] = resolve(graph, lookup(signature, INPUTS, *words, equals - *words));
    given[fed] = parse(graph, inputs[fed], rows, equals + 1, status);
  }
  for (Bytes entry; fetched < MOST && (entry = next(&signature, OUTPUTS)).at; fetched++) {
    names[fetched] = first(entry, KEY);
    outputs[fetched] = resolve(graph, first(entry, VALUE));
  }
  TF_SessionRun(session, NULL, inputs, given, fed, outputs, results, fetched, NULL, 0, NULL, status);
  check(status);
  int repeats = getenv("REPEAT") ? atoi(getenv("REPEAT")) : 0;
  double began = milliseconds();
  for (int repeat = 0; repeat < repeats; repeat++) {
    for (int i = 0; i < fetched; i++) TF_DeleteTensor(results[i]);
    TF_SessionRun(session, NULL, inputs, given, fed, outputs, results, fetched, NULL, 0, NULL, status);
    check(status);
  }
  printf("{");
  if (repeats > 0) printf("\"milliseconds\": %g, ", (milliseconds() - began) / repeats);
  for (int i = 0; i < fetched; i++) {
    if (i) printf(", ");
    print(names[i], results[i]);
    TF_DeleteTensor(results[i]);
  }
  puts("}");
  while (fed) TF_DeleteTensor(given[--fed]);
  return words;
}

int main(int count, char **words) {
  if (count < 5) fail("usage: ", "query VERSION_FOLDER SIGNATURE ROWS x=4,0,0,4 t=0,0.5");
  setenv("NVIDIA_TF32_OVERRIDE", "0", 1); /* or a GPU multiplies with ten bits */
  const char *tag = "serve";
  TF_Status *status = TF_NewStatus();
  TF_Graph *graph = TF_NewGraph();
  TF_Buffer *meta = TF_NewBuffer();
  TF_SessionOptions *options = TF_NewSessionOptions();
  TF_Session *session = TF_LoadSessionFromSavedModel(options, NULL, words[1], &tag, 1, graph, meta, status);
  check(status);
  Bytes bytes = {meta->data, (const uint8_t *)meta->data + meta->length};
  for (words += 2; *words;) words = query(session, graph, bytes, words, status);
  TF_DeleteSession(session, status);
  TF_DeleteSessionOptions(options);
  TF_DeleteBuffer(meta);
  TF_DeleteGraph(graph);
  TF_DeleteStatus(status);
  return 0;
}
