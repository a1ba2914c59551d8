package kernelcache

import "fmt"

// The minor versions of the FUSE protocol at which behaviour differs. Nothing else in votefs asks which kernel runs.
const (
	oldestMinor     = 37 // Linux 6.1
	expireOnlyMinor = 38 // Linux 6.2, and later updates of 6.1
)

// Features are what the running kernel can do.
type Features struct {
	// ExpireOnly says that a name can be made to time out. Otherwise it can only be dropped, along with every mount
	// on it or below it.
	ExpireOnly bool
	// Untested is empty, or says that the kernel is older than any that votefs supports.
	Untested string
}

// FeaturesOf returns the features of a kernel that speaks this minor version of FUSE 7.
func FeaturesOf(minor uint32) Features {
	f := Features{ExpireOnly: minor >= expireOnlyMinor}
	if minor < oldestMinor {
		f.Untested = fmt.Sprintf("this kernel is older than Linux 6.1 (its FUSE is 7.%d), so programs may read stale data; upgrade it", minor)
	}
	return f
}
