package pump

import (
	"syscall"
	"time"
)

// An Observer is told of each request before the kernel gets its answer, so it must be quick. errno is 0 for success.
type Observer func(operation string, took time.Duration, errno syscall.Errno)

// operations names the requests that a program waits for, by their opcodes in linux/fuse.h. The names are labels of
// released metrics.
var operations = map[uint32]string{
	1: "lookup", 3: "getattr", 52: "getattr", 4: "setattr", 17: "statfs",
	5: "readlink", 6: "symlink", 8: "mknod", 9: "mkdir", 10: "unlink", 11: "rmdir", 12: "rename", 45: "rename", 13: "link",
	14: "open", 35: "create", 51: "tmpfile", 25: "flush", 20: "fsync",
	opRead: "read", opWrite: "write", 43: "fallocate", 46: "lseek", 47: "copy_file_range",
	27: "opendir", opReaddir: "readdir", opReaddirplus: "readdirplus", 30: "fsyncdir",
	21: "setxattr", opGetxattr: "getxattr", opListxattr: "listxattr", 24: "removexattr",
	31: "getlk", 32: "setlk", 33: "setlkw",
}
