//! What Courier Invoice documents about its resources.

pub(super) struct Identifier {
    pub name: &'static str,
    pub is_integer: bool,
    /// It is null for any other resource.
    pub resources: &'static [&'static str],
}

const fn integer(name: &'static str, resources: &'static [&'static str]) -> Identifier {
    Identifier { name, is_integer: true, resources }
}

const fn text(name: &'static str, resources: &'static [&'static str]) -> Identifier {
    Identifier { name, is_integer: false, resources }
}

/// In the order of an entry's keys.
pub(super) const IDENTIFIERS: [Identifier; 10] = [
    integer("BillTo", &["tickets", "invoices", "contract_runs"]),
    integer("DispatchedTo", &["tickets", "routes"]),
    integer("TicketNumber", &["tickets"]),
    text("RouteName", &["routes", "schedule_override"]),
    text("InvoiceNumber", &["invoices"]),
    integer("ClientID", &["clients", "o_clients"]),
    integer("DriverID", &["drivers"]),
    integer("DispatchID", &["dispatchers"]),
    integer("RunNumber", &["contract_runs", "schedule_override"]),
    integer("ScheduleID", &["schedule_override"]),
];

/// The columns that `stored` may show, with spaces between; `None` where none are listed.
pub(super) fn columns(resource: &str) -> Option<&'static str> {
    Some(match resource {
        "tickets" => {
            "ticket_index RepeatClient Charge RequestedBy ReceivedReady ReadyDate pClient pAddress1 pAddress2 pCountry \
             pContact pTelephone dClient dAddress1 dAddress2 dCountry dContact dTelephone dryIce diWeight diPrice \
             EmailConfirm EmailAddress pSigReq dSigReq d2SigReq InvoiceNumber TransferState PendingReciever pLat pLng \
             dLat dLng d2Lat d2Lng pTimeStamp dTimeStamp d2TimeStamp DispatchTimeStamp ReceivedDate"
        }
        "invoices" => {
            "invoice_index RepeatClient InvoiceTotal InvoiceSubTotal BalanceForwarded AmountDue StartDate EndDate \
             DateIssued AmountPaid Balance CheckNumber Closed Deleted"
        }
        "clients" => {
            "client_index RepeatClient ClientName Department ShippingAddress1 ShippingAddress2 ShippingCountry \
             BillingName BillingAddress1 BillingAddress2 BillingCountry Telephone EmailAddress Attention Deleted"
        }
        "o_clients" => "o_client_index Name Login ListBy",
        "drivers" => "driver_index FirstName LastName EmailAddress LastSeen LoggedIn CanDispatch",
        "dispatchers" => "dispatch_index FirstName LastName EmailAddress LastSeen LoggedIn",
        "contract_runs" => {
            "crun_index pickup_id pClient pAddress1 pAddress2 pCountry pTelephone pContact dropoff_id dClient dAddress1 \
             dAddress2 dCountry dTelephone dContact pTime dTime d2Time StartDate LastCompleted DryIce diWeight \
             PriceOverride TicketPrice"
        }
        "schedule_override" => "s_o_index crun_index route_index Cancel StartDate EndDate pTime dTime d2Time",
        "contract_locations" => "cloc_index Client Department Contact Address1 Address2 Country",
        "routes" => "route_index RouteName driver_index Overnight LastDispatched StartTime StartDate",
        "webhooks" => "webhook_index Protocol Listener Events Deleted",
        _ => return None,
    })
}
