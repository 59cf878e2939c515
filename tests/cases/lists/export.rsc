/ip address
add address=192.0.2.1/24 interface=ether1
/ip firewall address-list
remove [find list=bad]
add address=192.0.2.2 disabled=yes list=bad
add comment="not address=192.0.2.3" list=bad address=\
    198.51.100.7
:do { add address=203.0.113.9 list=bad } on-error={}
/ip firewall filter
add action=drop chain=input src-address-list=bad
