/* The load client. Each stream takes turns one after another, over one of the protocols. A fault of
 * any kind ends the process, since the measurement is then worthless. */
#pragma once

#include "../script.h"

#include "core/str.h"

typedef struct {
    plan_t plan; /* With no deltas, a turn only stores an exchange; that needs gRPC. */
    long streams;
    long turns;        /* The most for each stream. */
    long duration;     /* Microseconds after which a stream takes no further turn, or 0. */
    long spread;       /* Microseconds over which the streams start. */
    long system_size;  /* Bytes. */
    long message_size; /* Bytes. */
    long image_size;   /* Bytes of an image in each message, or 0; gRPC only. */
    long result_size;  /* Bytes of a tool's result. If set, turns are those of session.h; HTTP only.
                        */
    long speaks_messages;  /* If set, a session is in Anthropic's protocol. */
    long per_conversation; /* Turns before a stream moves to a new one, or 0; not the socket. */
    long name;             /* Conversations are called cNAME-0, cNAME-1 and so on. */
    long client;           /* Calls with the token "client-N", unless this is 0. */
    long stays;            /* Unless this is 0, each stream keeps to one of the ports. */
    tb_str_t system, message;
} work_t;

extern work_t work;

#define PORTS_MAX 8
extern uint16_t ports[PORTS_MAX];

typedef struct {
    long index;
    long turns; /* That have ended. */
    int64_t began;
    long tokens; /* Of this answer. */
    char token[TOKEN_SIZE];
    size_t token_len;
    void *link; /* The protocol's. */
} stream_t;

typedef struct {
    const char *name;
    /* Once, before the clock starts and perhaps before the proxy does. */
    void (*prepare)(char **arguments, int count);
    void (*begin_turn)(stream_t *stream);
} protocol_t;

extern const protocol_t http_protocol, grpc_protocol, socket_protocol;

const char *authorization(void); /* That header's value. */
/* For a protocol's first argument. Given several, as "9002,9004", each stream takes its turns at
 * one port after another, as behind a load balancer. */
void read_ports(const char *list);
size_t stream_port_index(const stream_t *stream); /* For its next turn. */
int connect_to_port(uint16_t port);               /* Of 127.0.0.1. The socket blocks. */

bool stream_starts_conversation(const stream_t *stream); /* With its next turn. */
void stream_take_text(stream_t *stream, tb_str_t text);
/* For a turn that the protocol has seen end well. May begin the next. */
void stream_end_turn(stream_t *stream);
