// SPDX-License-Identifier: GPL-2.0
/* bind-memory NODE COMMAND...: runs a command whose memory policy allows only that node. */

#include <err.h>
#include <linux/mempolicy.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	unsigned long mask, node;
	char *end;

	if (argc < 3)
		errx(2, "usage: bind-memory NODE COMMAND...");
	node = strtoul(argv[1], &end, 10);
	if (end == argv[1] || *end || node >= 8 * sizeof(mask))
		errx(2, "`%s` is not the number of a node", argv[1]);
	mask = 1UL << node;
	/* Linux reads one bit fewer than it is told. */
	if (syscall(SYS_set_mempolicy, MPOL_BIND, &mask, 8 * sizeof(mask) + 1))
		err(1, "cannot bind to node %lu", node);
	execvp(argv[2], &argv[2]);
	err(1, "cannot run %s", argv[2]);
}
