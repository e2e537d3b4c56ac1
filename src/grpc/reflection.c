#include "grpc/schema.h"
#include "grpc/standard.h"
#include "grpc/wire.h"

#include <reflection.pb-c.h>

#define ASKS(name) PB__SERVER_REFLECTION_REQUEST__MESSAGE_REQUEST_##name
#define GIVES(name) PB__SERVER_REFLECTION_RESPONSE__MESSAGE_RESPONSE_##name

typedef Pb__ServerReflectionResponse response_t;

static void give_error(tb_pool_t *pool, response_t *response, grpc_status_code status,
                       const char *text) {
    Pb__ErrorResponse *error = tb_wire_new(pool, &pb__error_response__descriptor);
    error->error_code = status;
    error->error_message = tb_wire_bytes(tb_str(text));
    response->message_response_case = GIVES(ERROR_RESPONSE);
    response->error_response = error;
}

static void give_file(tb_pool_t *pool, response_t *response, tb_str_t file, const char *missing) {
    if (file.len == 0) {
        give_error(pool, response, GRPC_STATUS_NOT_FOUND, missing);
        return;
    }
    Pb__FileDescriptorResponse *files =
        tb_wire_new(pool, &pb__file_descriptor_response__descriptor);
    files->n_file_descriptor_proto = 1;
    files->file_descriptor_proto = TB_NEW(pool, ProtobufCBinaryData, 1);
    files->file_descriptor_proto[0] = tb_wire_bytes(file);
    response->message_response_case = GIVES(FILE_DESCRIPTOR_RESPONSE);
    response->file_descriptor_response = files;
}

static void give_services(tb_pool_t *pool, response_t *response) {
    tb_str_t *names;
    Pb__ListServiceResponse *list = tb_wire_new(pool, &pb__list_service_response__descriptor);
    list->n_service = tb_schema_services(pool, &names);
    list->service = TB_NEW(pool, Pb__ServiceResponse *, list->n_service);
    for (size_t i = 0; i < list->n_service; i++) {
        list->service[i] = tb_wire_new(pool, &pb__service_response__descriptor);
        list->service[i]->name = tb_wire_bytes(names[i]);
    }
    response->message_response_case = GIVES(LIST_SERVICES_RESPONSE);
    response->list_services_response = list;
}

/* proto3 has no extensions, so a type that exists has an empty list. */
static void give_extensions(tb_pool_t *pool, response_t *response, ProtobufCBinaryData type) {
    if (tb_schema_file_with(pool, tb_wire_str(type)).len == 0) {
        give_error(pool, response, GRPC_STATUS_NOT_FOUND, "no such type");
        return;
    }
    Pb__ExtensionNumberResponse *numbers =
        tb_wire_new(pool, &pb__extension_number_response__descriptor);
    numbers->base_type_name = type;
    response->message_response_case = GIVES(ALL_EXTENSION_NUMBERS_RESPONSE);
    response->all_extension_numbers_response = numbers;
}

static void answer(tb_pool_t *pool, tb_rpc_t *rpc, Pb__ServerReflectionRequest *request) {
    response_t response = PB__SERVER_REFLECTION_RESPONSE__INIT;
    response.valid_host = request->host;
    response.original_request = request;
    switch (request->message_request_case) {
    case ASKS(LIST_SERVICES):
        give_services(pool, &response);
        break;
    case ASKS(FILE_BY_FILENAME):
        give_file(pool, &response,
                  tb_schema_file_named(pool, tb_wire_str(request->file_by_filename)),
                  "no such file");
        break;
    case ASKS(FILE_CONTAINING_SYMBOL):
        give_file(pool, &response,
                  tb_schema_file_with(pool, tb_wire_str(request->file_containing_symbol)),
                  "no such symbol; give its full name, with the package");
        break;
    case ASKS(FILE_CONTAINING_EXTENSION):
        give_error(pool, &response, GRPC_STATUS_NOT_FOUND, "no such extension");
        break;
    case ASKS(ALL_EXTENSION_NUMBERS_OF_TYPE):
        give_extensions(pool, &response, request->all_extension_numbers_of_type);
        break;
    default:
        give_error(pool, &response, GRPC_STATUS_INVALID_ARGUMENT, "set message_request");
    }
    tb_rpc_send(rpc, &response.base);
}

static void on_message(void *rpc, tb_str_t bytes) {
    tb_pool_t *pool = tb_pool_new();
    Pb__ServerReflectionRequest *request =
        tb_wire_unpack(pool, &pb__server_reflection_request__descriptor, bytes);
    if (request)
        answer(pool, rpc, request);
    else
        tb_rpc_refuse(rpc, GRPC_STATUS_INVALID_ARGUMENT, "send a ServerReflectionRequest");
    tb_pool_free(pool);
}

static void on_input_ended(void *rpc) {
    tb_rpc_finish(rpc, NULL);
}

/* A call has no state of its own to release. */
static void on_closed(void *rpc, grpc_status_code status, tb_str_t detail) {
    (void)rpc, (void)status, (void)detail;
}

static void open_call(void *ctx, const tb_incoming_t *call) {
    (void)ctx;
    static const tb_rpc_handlers_t handlers = {
        .message = on_message,
        .input_ended = on_input_ended,
        .closed = on_closed,
    };
    tb_server_accept(call->rpc, &handlers, call->rpc);
}

void tb_reflection_add(tb_server_t *server) {
    static const tb_method_t methods[] = {
        {.path = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
         .needs_no_token = true,
         .open = open_call},
        {.path = "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
         .needs_no_token = true,
         .open = open_call},
        {0},
    };
    tb_server_add(server, methods, NULL);
}
