// Package volumetest tests volumes under real container engines, and the CSI driver against csi-sanity.
package volumetest
