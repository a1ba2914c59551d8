package wire

import "math"

// Room returns how many more bytes and files the quota allows, which may be negative. A nil Account sets no limit.
func (a *Account) Room() (bytes, files int64) {
	room := func(limit, used int64) int64 {
		if limit <= 0 {
			return math.MaxInt64 / 2
		}
		return limit - max(used, 0)
	}
	return room(a.GetQuota().GetBytes(), a.GetUsage().GetBytes()), room(a.GetQuota().GetFiles(), a.GetUsage().GetFiles())
}
