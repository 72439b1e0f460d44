// SPDX-License-Identifier: GPL-2.0
/*
 * The guest's only program: loads the benchmark's module, runs the whole-system load that /system
 * names, and ends the machine. Linux panics if it exits, and the panic is shown to the user.
 *
 * /system: samples and the load's name, or nothing if the module runs a workload
 */

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>
#include <x86intrin.h>

/* The module prints what is written here. */
#define SAY "/sys/module/bench/parameters/say"

/* Enough operations that a sample spans many grace periods, and so includes what RCU frees. */
#define BATCHES 200
#define BATCH 16

static int say;

static long must(long result)
{
	if (result < 0)
		exit(1);
	return result;
}

static void forks(void)
{
	for (int i = 0; i < BATCH; i++) {
		if (must(fork()) == 0)
			_exit(0);
		must(wait(NULL));
	}
}

/* A datagram socket queues at most ten, so they go in fours. */
static void messages(void)
{
	static const int lengths[4] = { 64, 200, 1000, 1500 };
	static char message[1500];
	int pair[2];

	must(socketpair(AF_UNIX, SOCK_DGRAM, 0, pair));
	for (int i = 0; i < BATCH / 4; i++) {
		for (int j = 0; j < 4; j++)
			must(write(pair[0], message, lengths[j]));
		for (int j = 0; j < 4; j++)
			must(read(pair[1], message, sizeof(message)));
	}
	close(pair[0]);
	close(pair[1]);
}

static void files(void)
{
	char name[] = "/files/a";

	for (name[7] = 'a'; name[7] < 'a' + BATCH; name[7]++)
		close(must(creat(name, 0600)));
	for (name[7] = 'a'; name[7] < 'a' + BATCH; name[7]++)
		must(unlink(name));
}

static const struct {
	const char *name;
	void (*batch)(void);
	/* Short operations get more batches. */
	int times;
} loads[] = {
	{ "system-forks", forks, 1 },
	{ "system-messages", messages, 10 },
	{ "system-files", files, 10 },
};

/* Prints samples as the module does, after one that warms the caches. */
static void measure(int samples, void (*batch)(void), int batches)
{
	for (int sample = -1; sample < samples; sample++) {
		unsigned long long ticks = __rdtsc();

		for (int i = 0; i < batches; i++)
			batch();
		ticks = __rdtsc() - ticks;
		if (sample >= 0)
			must(dprintf(say, "%d %llu\n", batches * BATCH, ticks));
	}
}

int main(void)
{
	FILE *plan = fopen("/system", "r");
	int samples;
	char name[32];

	must(syscall(SYS_finit_module, open("/bench.ko", O_RDONLY), "", 0));
	must(mkdir("/sys", 0700));
	must(mount("sysfs", "/sys", "sysfs", 0, NULL));
	say = must(open(SAY, O_WRONLY));
	must(mkdir("/files", 0700));
	must(mount("tmpfs", "/files", "tmpfs", 0, NULL));
	if (!plan)
		return 1;
	if (fscanf(plan, "%d %31s", &samples, name) == 2)
		for (size_t i = 0; i < sizeof(loads) / sizeof(*loads); i++)
			if (!strcmp(name, loads[i].name))
				measure(samples, loads[i].batch, BATCHES * loads[i].times);
	return reboot(RB_AUTOBOOT);
}
