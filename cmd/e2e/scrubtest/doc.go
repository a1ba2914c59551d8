// Package scrubtest tests `votefs scrub` and the background scrub on the real binary, with damaged stores.
package scrubtest
