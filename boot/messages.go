package boot

// query is a request that is answered by a Reply. Its method only ties the two types together.
type query[Reply any] interface{ answeredBy(Reply) }

func (exchangeRequest) answeredBy(exchangeReply) {}
func (refusalRequest) answeredBy(refusalReply)   {}
func (probeRequest) answeredBy(probeReply)       {}
func (reportRequest) answeredBy(reportReply)     {}

// exchangeRequest passes on records, and may renew the caller's lease. An empty one only shows that the receiver runs.
type exchangeRequest struct {
	Records records `json:"records,omitempty"`
	Renew   bool    `json:"renew,omitempty"`
	// All asks for every record. The caller may have lost, with its disk, what it once acknowledged.
	All bool `json:"all,omitempty"`
	// Want names nodes of the receiver's segment whose ghosts the caller needs.
	Want []string `json:"want,omitempty"`
}

type exchangeReply struct {
	Records records `json:"records,omitempty"`
	Saved   bool    `json:"saved,omitempty"` // the request's records are on disk
	Table   uint64  `json:"store,omitempty"` // the identity of the table that answers
	Granted bool    `json:"granted,omitempty"`
}

// refusalRequest names a node, whose record is in Records, to be refused its incarnation lease. With Poll, the
// grantor only says whether it would.
type refusalRequest struct {
	exchangeRequest
	Refuse string `json:"refuse,omitempty"`
	Poll   bool   `json:"poll,omitempty"`
}

type refusalReply struct {
	Refused bool `json:"refused,omitempty"`
}

// probeRequest names a node that the receiver is to call.
type probeRequest struct {
	Probe string `json:"probe,omitempty"`
}

type probeReply struct {
	Answers bool   `json:"answers,omitempty"`
	Begun   uint64 `json:"begun,omitempty"` // the node's last incarnation that was known before the probe
}

// reportRequest asks for the receiver's state, as of now and not of its last tick.
type reportRequest struct {
	Report bool `json:"report,omitempty"`
}

type reportReply struct {
	Report *nodeReport `json:"report,omitempty"`
}

// nodeReport is a node's account of itself.
type nodeReport struct {
	Ghosts   []string `json:"ghosts,omitempty"`
	Settings Settings `json:"settings"`
	Declared bool     `json:"pledged"` // the method that those settings ask for, and its neighbours know
}

// On the wire a message is a flat JSON object with no type, and every request counts as an exchange too. So the
// receiver, alone, deals in these unions.
type (
	anyRequest struct {
		refusalRequest
		probeRequest
		reportRequest
	}
	anyReply struct {
		exchangeReply
		refusalReply
		probeReply
		reportReply
	}
)
