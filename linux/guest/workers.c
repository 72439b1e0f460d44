// SPDX-License-Identifier: GPL-2.0
/* workers KIND [COUNT]: the parts of the mixed load that a shell cannot do, or not quickly. */

#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define must(call) ({ long result = (long)(call); if (result < 0) err(1, #call); result; })

/* Sends a message whose length and bytes depend on `round`, and compares what arrives. */
static void exchange(int from, int to, long round)
{
	static char sent[9000], received[sizeof(sent)];
	size_t length = 1 + round * 613 % sizeof(sent);

	memset(sent, round, length);
	must(write(from, sent, length));
	if (must(recv(to, received, length, MSG_WAITALL)) != length || memcmp(sent, received, length))
		errx(1, "a message has changed on its way");
}

static void forks(long count)
{
	while (count--) {
		if (must(fork()) == 0)
			_exit(0);
		must(wait(NULL));
	}
}

static void messages(long count)
{
	int pair[2];

	must(socketpair(AF_UNIX, SOCK_DGRAM, 0, pair));
	while (count--)
		exchange(pair[0], pair[1], count);
}

static void connections(long count)
{
	struct sockaddr_in address = { AF_INET, 0, { htonl(INADDR_LOOPBACK) } };
	socklen_t length = sizeof(address);
	int listener = must(socket(AF_INET, SOCK_STREAM, 0));

	must(bind(listener, (void *)&address, length));
	must(getsockname(listener, (void *)&address, &length));
	must(listen(listener, 1));
	while (count--) {
		int client = must(socket(AF_INET, SOCK_STREAM, 0)), server;

		must(connect(client, (void *)&address, length));
		server = must(accept(listener, NULL, NULL));
		exchange(client, server, count);
		close(client);
		close(server);
	}
}

static void files(long count)
{
	char name[80];

	for (long pass = 0; pass < 2 * count; pass++) {
		/* Long names do not fit in a dentry. */
		snprintf(name, sizeof(name), "%0*ld", (int)(pass % count % 70), pass % count);
		must(pass < count ? close(must(creat(name, 0600))) : unlink(name));
	}
}

/* Takes memory until it is killed. */
static void hog(long unused)
{
	const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE;

	must(write(must(open("/proc/self/oom_score_adj", O_WRONLY)), "1000", 4));
	for (;;)
		mmap(NULL, 1 << 20, PROT_READ | PROT_WRITE, flags, -1, 0);
}

int main(int argc, char **argv)
{
	static const struct { const char *name; void (*run)(long count); } kinds[] = {
		{ "forks", forks }, { "messages", messages }, { "connections", connections },
		{ "files", files }, { "hog", hog },
	};

	for (size_t i = 0; argc > 1 && i < sizeof(kinds) / sizeof(*kinds); i++) {
		if (!strcmp(argv[1], kinds[i].name)) {
			kinds[i].run(argc > 2 ? atol(argv[2]) : 1);
			return 0;
		}
	}
	errx(2, "usage: workers forks|messages|connections|files|hog [COUNT]");
}
