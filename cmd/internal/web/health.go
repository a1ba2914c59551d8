package web

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"votefs/cmd/internal/admin"
)

// checkHealth passes a node that can write, however degraded the cluster: taking it out of service would fix nothing.
// The query may name the containers that matter.
func checkHealth(cluster *watcher, query url.Values) (code int, line string) {
	v, err := cluster.view()
	if err != nil {
		return http.StatusServiceUnavailable, "unknown: " + err.Error()
	}
	if len(v.deadMounts) > 0 {
		return http.StatusServiceUnavailable, "unavailable: the mount at " + legible(v.deadMounts[0]) + " has ended"
	}
	containers := v.Containers
	if paths, ok := query["container"]; ok {
		containers = nil
		for _, path := range paths {
			i := slices.IndexFunc(v.Containers, func(c container) bool { return c.truePath == path })
			if i < 0 {
				return http.StatusNotFound, "unknown: there is no container " + legible(path) + "; see `votefs container list`"
			}
			containers = append(containers, v.Containers[i])
		}
	}
	paths := map[admin.ClusterHealth][]string{}
	for _, c := range containers {
		health := admin.ClusterStatus{Containers: []admin.ContainerStatus{c.ContainerStatus}}.Health()
		paths[health] = append(paths[health], c.Path)
	}
	switch {
	case len(paths[admin.Unavailable]) > 0:
		return http.StatusServiceUnavailable, "unavailable: cannot write to " + strings.Join(paths[admin.Unavailable], ", ")
	case len(paths[admin.Degraded]) > 0:
		return http.StatusOK, "degraded: see `votefs status` about " + strings.Join(paths[admin.Degraded], ", ")
	}
	return http.StatusOK, "healthy"
}
